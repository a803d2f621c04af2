# The keys beside this file were made for this test, and guard nothing.
format: 1
motion: planar
filter: {particles: 200, rate: 2}
keys: keys/
recording: {folder: recordings, megabytes: 10}
nodes:
  a1: {position: [0, 0, 2], radio: {id: 1}}
  r1:
    address: "127.0.0.1:27400"
    imu: {protocol: xsens, port: imu, baud: 115200, mounting: [0, 0, 90 deg], rate: 100}
    radio: {protocol: linktrack, port: radio, id: 11}
    local: {in: "tcp://127.0.0.1:27401", out: "tcp://127.0.0.1:27402"}
    start: [1, 2, 0]
