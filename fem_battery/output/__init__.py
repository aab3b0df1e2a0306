"""Everything that is written: folders, pages, charts and files for ParaView."""
