"""What the optimisers minimise: objectives, their data and their solutions."""
