# Shaped like a driver's message: a list of ranges, no header, and a device clock.
uint8 id
uint32 system_time
LinktrackNode2[] nodes
