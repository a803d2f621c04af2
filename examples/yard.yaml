# Three rovers and four anchors. Try it with: covey rehearse examples/yard.yaml
name: yard
motion: planar
noise: {range: 0.1}
nodes:
  a1: {address: "a1.local:7400", position: [0, 0, 2], radio: {id: 1}}
  a2: {address: "a2.local:7400", position: [12, 0, 2], radio: {id: 2}}
  a3: {address: "a3.local:7400", position: [12, 9, 2], radio: {id: 3}}
  a4: {address: "a4.local:7400", position: [0, 9, 2], radio: {id: 4}}
  r1: &rover
    address: "r1.local:7400"
    imu: {protocol: xsens, port: /dev/ttyUSB0}
    radio: {protocol: linktrack, port: /dev/ttyUSB1, id: 11}
    antenna: [0, 0, 0.3]
    local: {in: "tcp://127.0.0.1:7401", out: "tcp://127.0.0.1:7402"}
  r2:
    <<: *rover
    address: "r2.local:7400"
    radio: {protocol: linktrack, port: /dev/ttyUSB1, id: 12}
  r3:
    <<: *rover
    address: "r3.local:7400"
    imu: {protocol: witmotion, port: /dev/ttyUSB0, mounting: [180 deg, 0, 0]}   # upside down
    radio: {protocol: linktrack, port: /dev/ttyUSB1, id: 13}
