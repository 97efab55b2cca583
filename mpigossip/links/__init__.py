"""The link model: a described network, and the clock of the messages on it."""
