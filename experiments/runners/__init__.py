"""What runs a plan: virtual time, an emulation, a rehearsal or a replay."""
