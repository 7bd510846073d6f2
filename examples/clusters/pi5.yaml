# Four Raspberry Pi 5 (4 GB) on a gigabit switch.
# Estimates, not measurements: speed is the whole board against one core of a recent x86 machine.
nodes:
  - {name: pi5, count: 4, speed: 0.7, memory: 3Gi, idleWatts: 3, busyWatts: 9}
network: {bandwidth: 940Mbit, latency: 0.2ms}
