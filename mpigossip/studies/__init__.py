"""Many runs in one job, and what they show.

`plan` turns a study's options into a list of runs. `measurement` warms them up, tunes them and
repeats them as `trials`. `summary` makes one table of the trials, and from it the rows and the
verdicts. `run_study` leads a call through those steps, and `study_file` saves and reads the call.
"""
