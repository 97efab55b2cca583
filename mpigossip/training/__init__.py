"""Gossip inside a user's own program: each rank is a node, and its arrays are the node's value."""
