"""What a run is made from: the scenario file, its faults and maps, and the scenarios that ship."""
