"""What steers a robot from inside its node. The built-in behaviours and users' own have the one interface."""
