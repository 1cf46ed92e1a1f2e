"""Channel Access: the only code that imports caproto or aioca."""
