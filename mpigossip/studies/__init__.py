"""Many runs in one job, and what they show.

`plan` turns a study's options into a list of runs. `measurement` warms them up, tunes them and
repeats them as `trials`. `summary` makes one table of the trials, and from it the rows and the
verdicts. `run_study` leads a call through those steps, and `study_file` saves and reads the call.

A *point* gives a value to each key of `vary`. A *row* of a study is one method at one point, or in
a sweep one τ. A *measure* is a number that each trial yields: a cost, the error or a user's metric.
"""
