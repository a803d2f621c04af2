"""The decentralized EKF: the same filter and models as `dpf`, with a Gaussian in place of the particles."""
