"""Many runs in one job, and what they show.

`plan` turns a study's options into a list of runs. `measuring` warms them up, tunes them and
repeats them, through `runner`, which alone calls the engine. `summary` makes one table of the
trials, and from it the rows and the files. `conducting` leads a call through those steps.
"""
