"""What a recogniser adds to the public Lightning modules, with callbacks and figures."""
