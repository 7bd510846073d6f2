# Four Raspberry Pi 4 (2 GB) on a gigabit switch.
# Estimates, not measurements: speed is the whole board against one core of a recent x86 machine.
nodes:
  - {name: pi4, count: 4, speed: 0.25, memory: 1400Mi, idleWatts: 2.9, busyWatts: 6.4}
network: {bandwidth: 940Mbit, latency: 0.3ms}
