"""The controllers, one folder per family."""
