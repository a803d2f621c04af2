# Five robots in a maze of 2 m cells, with loops. The map marks the start and the goal.
name: maze
duration: 3600
anchors: {a1: [0, 0, 2], a2: [20, 0, 2], a3: [20, 20, 2], a4: [0, 20, 2]}
agents: {count: 5}
noise: {range: 0.1}
filter: {particles: 1000}
mission: {map: maps/maze.txt, cell: 2.0}
expect: {arrived: "== 1", collisions: "== 0"}
