"""The bridge between a plant and a controller board, and the board's firmware. Every module is internal."""
