"""Protocols: runs made of steps that charge, discharge and rest. A step only proposes, like a strategy."""
