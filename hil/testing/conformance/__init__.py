"""`hil test conformance`: playing the plant, to find which rules of the protocol a controller keeps."""
