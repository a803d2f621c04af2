duration: 2
anchors: {a1: [0, 0, 2]}
agents: {count: 1}
filter: {particles: 100}
