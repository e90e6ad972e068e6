"""From a request to a QNode, and from its tapes to a device or a program."""
