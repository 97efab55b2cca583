"""The cost of a run on ranks that are not there: a model, fed by a measured network."""
