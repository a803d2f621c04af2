duration: 60
motion: planar
anchors: {a1: [-30, -30, 2], a2: [30, -30, 2], a3: [30, 30, 2], a4: [-30, 30, 2]}
agents: {count: 5, behaviour: formation.py:Wedge, options: {spacing: 2}}
noise: {range: 0.1}
