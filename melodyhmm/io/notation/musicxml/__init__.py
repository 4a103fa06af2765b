"""The reader of MusicXML. ``score`` reads the whole, and hands the measures of each part to ``part``."""
