"""The command line. It parses, calls and prints."""

from mpigossip.cli.entry import main as main
