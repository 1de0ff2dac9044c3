"""A result on disk: its `formats`, its `files`, and the `packing` of its sampler."""
