extends: village
name: village-priority
description: The village with a priority list, in which the genset covers what the battery cannot

agents:
  ems:
    act:
      modes: {discharge: [battery+, genset+]}
