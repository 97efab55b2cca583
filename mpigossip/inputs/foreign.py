"""Formats that are recognised but not read: a pattern near the top, the name, and the cure."""

_CSV = "save the table as CSV"
_GEPHI = "open it in Gephi, and export it as GraphML"
FILES = {
    rb"(?s)\A.{257}ustar[\0 ]": "a tar archive; unpack it and pass the file inside",
    rb"\A(?:7z\xbc|Rar!\x1a|\x28\xb5\x2f\xfd)": "a 7z, RAR or Zstandard archive; unpack it",
    rb"\APAR1\x15": f"Parquet; load it with pandas.read_parquet, and {_CSV}",
    rb"\AARROW1\0": f"Feather; load it with pandas.read_feather, and {_CSV}",
    rb"\A(?:\x80[\x02-\x05]|\([ld]p\d+\r?\n|ccopy_reg\r?\n)": "a pickle, which can run code and is "
    "never loaded; if you trust it, load it in Python, and pass the object or save it as CSV",
    rb"\A\x89HDF": f"HDF5; load it with h5py or pandas.read_hdf, and {_CSV}",
    rb"\AMATLAB 7\.3": "MATLAB 7.3; save it again with save('graph.mat', 'A', '-v7')",
    rb"\A(?:RDX\d\n|X\n\0\0)": "R data; load it in R, and save it with write.csv",
    rb"\A\xd0\xcf\x11\xe0": f"an Excel workbook; {_CSV}",
    rb"\Aversion https://git-lfs": "a Git LFS pointer; fetch its file with `git lfs pull`",
    rb"\A\s*<(?:!doctype )?html": "HTML, perhaps a saved web page; fetch the raw file",
}
# Each of these would otherwise pass for an edge list with odd names.
GRAPHS = {
    rb"\A\s*<(?:[?!]|[\w:]+(?:/?>\s*<|\s+[\w:]+=))": "XML, but not GraphML or GEXF; convert it",
    rb"^\s*(?:strict\s+)?(?:di)?graph\b[^\n,;]*\s*\{": "Graphviz DOT; convert it with gv2gml",
    rb"\A\s*dl[\s,]+n\w*\s*=?\s*\d": f"UCINET DL; {_GEPHI}",
    rb"^(?:nodedef>|\*(?:node|tie) data|\(tlp\b)": f"GDF, VNA or TLP; {_GEPHI}",
    rb"^\*(?:edges|arcs)\b": "Pajek without `*Vertices COUNT`; add that line",
    rb"^(?:node_coord|edge_weight)_section": "TSPLIB; keep only the coordinates or the matrix",
    rb"\A(?:\d+(?: [^\n]*)?\n)+#\n\d+ \d+": "Trivial Graph Format; keep only the lines below `#`",
    rb"^# Created by Octave": "Octave's text format; save it with `save -v7`",
    rb"^(?:function )?mpc\b.*=": "a MATPOWER case; save mpc.branch(:, 1:2) with writematrix",
    rb"^LEDA\.GRAPH": "LEDA; load it with networkx.read_leda, and save it with write_graphml",
    rb"^\[(?:junctions|pipes)\]": "an EPANET model; keep only the columns Node1 and Node2",
    rb"\A\?SNDlib": "SNDlib's native format; keep only the two nodes of each link",
    rb"^\d+\s+@.*\(\d+\).*->": "a Rocketfuel map; list each router's <neighbours> as `1: 2 3`",
    rb"\A\s*Topology: *\(": "BRITE's format; keep only the 2nd and 3rd columns below `Edges:`",
    rb"\A33D32945": "SteinLib's STP; keep only the `E` lines, without the E",
    rb"^[rpic][suhzr][ae](?: +\d+){3}": "Harwell-Boeing; convert it with scipy.io.hb_read, mmwrite",
}
