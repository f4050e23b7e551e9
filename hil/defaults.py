"""Defaults that the command line and the Python API share."""

ENDPOINT = "tcp://127.0.0.1:5555"
LINK = "libzmq"
LINKS = (LINK, "direct")
PLANT_LINKS = (*LINKS, "in-process")
BAUD = 921_600
TELEMETRY = "tcp://127.0.0.1:5556"
COMMANDS = "tcp://127.0.0.1:5557"
DASHBOARD_PORT = 8050
TEST_TIMEOUT_S = 60.0
