"""Forecasts what a run would cost on ranks that are not there.

`prediction` has the whole story. For each setting, `iterations` finds how long the run is, and
`traffic` counts and times what the ranks of a `cluster` would send in it. Both learn what the
method does by running it in one process, through `serial`. `calibration` measures a real network.
"""
