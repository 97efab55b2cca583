"""What a method can do. Each primitive checks, plans and runs a call, and names its messages."""
