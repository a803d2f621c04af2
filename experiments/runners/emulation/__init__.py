"""A swarm in real time: a process for each node and one for the world, with real sockets and real drivers."""
