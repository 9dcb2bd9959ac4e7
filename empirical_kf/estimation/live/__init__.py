"""What a robot in service needs of the filter: the present pose, a status, and a restart."""
