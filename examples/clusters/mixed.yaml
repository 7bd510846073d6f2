# A Raspberry Pi 5, two Pi 4 and two Pi 3 Model B+. All links count as the 3B+'s, which is on USB 2.
# Estimates, not measurements: speed is the whole board against one core of a recent x86 machine.
nodes:
  - {name: pi5, speed: 0.7, memory: 3Gi, idleWatts: 3, busyWatts: 9}
  - {name: pi4, count: 2, speed: 0.25, memory: 1400Mi, idleWatts: 2.9, busyWatts: 6.4}
  - {name: pi3, count: 2, speed: 0.11, memory: 500Mi, idleWatts: 2, busyWatts: 6.5}
network: {bandwidth: 300Mbit, latency: 0.4ms}
