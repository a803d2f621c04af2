# One drone to each 100 m², with about ten neighbours. benchmarks/scale.py grows the field with the swarm.
name: scale
duration: 10
anchors: {
  a1: [12.5, 12.5, 0], a2: [12.5, 37.5, 8], a3: [12.5, 62.5, 0], a4: [12.5, 87.5, 8],
  a5: [37.5, 12.5, 8], a6: [37.5, 37.5, 0], a7: [37.5, 62.5, 8], a8: [37.5, 87.5, 0],
  a9: [62.5, 12.5, 0], a10: [62.5, 37.5, 8], a11: [62.5, 62.5, 0], a12: [62.5, 87.5, 8],
  a13: [87.5, 12.5, 8], a14: [87.5, 37.5, 0], a15: [87.5, 62.5, 8], a16: [87.5, 87.5, 0],
}
agents:
  count: 100
  area: [[0, 0, 1], [100, 100, 7]]
  confined: true
rates: {gyro: 10, cmd_vel: 10, range: 10}
radio: {reach: 18.5}
network: {reach: 18.5}
filter: {particles: 500}
score: {from: 5}
