format: 1
keys:
  r1: "I&}Q<@g6rCYxyD*gKj8YzHjhQ3OJ4l/0jt1eg)ua"
  _observer: "7?A=Re?DEY%4OIM6auM!z(B$.qf&sd1keGRBHx^C"
