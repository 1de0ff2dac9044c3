"""The machine: its threads, memory, compiler and optional packages."""
