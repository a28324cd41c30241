"""Advances batches of replicas until they stop, on the fused or the tensor back end."""
