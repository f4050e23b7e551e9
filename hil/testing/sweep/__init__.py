"""A sweep runs one scenario on many variants of its rig."""
