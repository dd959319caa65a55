"""The pure run loop, and the batching around it."""
