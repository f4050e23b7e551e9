"""This package turns config files and command arguments into frozen, validated settings."""
