"""The plant process, which `hil serve` runs."""
