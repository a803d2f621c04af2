"""From a fleet file to running robots: keys, bundles, the node process and its diagnosis."""
