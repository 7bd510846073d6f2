# Four Raspberry Pi 3 Model B (1 GB) on a switch. Their ports do 100 Mbit/s.
# Estimates, not measurements: speed is the whole board against one core of a recent x86 machine.
nodes:
  - {name: pi3, count: 4, speed: 0.1, memory: 500Mi, idleWatts: 1.3, busyWatts: 6.5}
network: {bandwidth: 94Mbit, latency: 0.4ms}
