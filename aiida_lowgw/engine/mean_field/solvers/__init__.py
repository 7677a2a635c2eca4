"""The ways to self-consistency, and the test that they have ended in a minimum."""
