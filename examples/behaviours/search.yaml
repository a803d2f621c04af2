duration: 120
motion: planar
anchors: {a1: [0, 0, 2], a2: [40, 0, 2], a3: [40, 30, 2], a4: [0, 30, 2]}
agents:
  count: 4
  area: [[0, 0, 0], [40, 30, 0]]
  behaviour: search.py:Search
  options: {field: [40, 30]}
targets: {count: 2, speed: 0, sight: 6}
noise: {range: 0.1}
