"""The one way through a volume: from its projections, in slabs, to a sink.

`run.VolumeRun` is the driver. `plan` cuts the volume, `survey` learns what all slabs share, and
`tasks` solves each slab, on threads or on a `cluster`.
"""
