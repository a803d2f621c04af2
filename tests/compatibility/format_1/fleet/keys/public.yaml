format: 1
keys:
  r1: "YzLO]4B:[)L6LTlRkD0M2Y=<.m5m*z<D#A8w!*Ex"
  _observer: "^jjMjuH8g$[9DKLT!^o[jv26S7NB@@0OzZ)nMbj/"
