"""Compiled kernels. They release the GIL, start no threads and import nothing above them."""
