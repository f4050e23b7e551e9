"""`hil test conformance` acts as the plant, to find which rules of the protocol a controller obeys."""
