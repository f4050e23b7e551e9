"""Programs that connect to a plant: the software controller, Remote, Subscriber and the recorder."""
