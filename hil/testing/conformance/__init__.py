"""`hil test conformance` plays the plant, to find which rules of the protocol a controller keeps."""
