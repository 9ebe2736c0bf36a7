"""Formats that are not read: how each begins, and how to convert it."""

import re

from .complaints import Refusal

_ROSETTA = "export it as TIFF, or read it with RosettaSciIO and save it with numpy.save"
_FIJI = "export it as TIFF, or open it in Fiji with Bio-Formats and save it so"
_FABIO = "convert it with fabio-convert -F edf"
_FORMATS = {
    rb"\x80[\x02-\x05]": "a Python pickle, which could run code; save the array with numpy.save",
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd": "compressed; unpack it first",
    rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar[\0 ]": "an archive; unpack it first",
    rb"GIF8[79]a|P[1-6][\r\n]+(?:#|\d+ \d+\s)": "a GIF or Netpbm picture; save it as PNG or TIFF",
    rb"\0\0\0\x0cjP  |RIFF.{4}WEBP": "a JPEG 2000 or WebP picture; save it as PNG or TIFF",
    rb"RIFF.{4}AVI |\0.{3}ftyp|\x1aE\xdf\xa3": "a video; save its frames with ffmpeg -i FILE frame_%d.png",
    rb"\xd0\xcf\x11\xe0": "an Office document; save it as CSV",
    rb"%PDF": "a PDF document",
    rb"version https://git-lfs": "a Git LFS pointer, not the data; run git lfs pull",
    rb"# Created by Octave": "in Octave's text format; save it with save -v7",
    rb"Octave-1-[LB]": "in Octave's binary format; save it with save -v7",
    rb"\0\0\0\x03.{4}\0\0\0[\0\x01]": f"a Gatan DigitalMicrograph DM3 file; {_ROSETTA}",
    rb"\0\0\0\x04.{8}\0\0\0[\0\x01]": f"a Gatan DigitalMicrograph DM4 file; {_ROSETTA}",
    rb"II\x97\x01": f"an FEI TIA series (SER); {_ROSETTA}",
    rb"IMGBLO": f"a NanoMegas blockfile (BLO); {_ROSETTA}",
    rb"(?:Andor Technology|Oriel Instruments) Multi-Channel File": (
        "an Andor SIF file; export it from Solis as FITS, or read it with sif_parser and use numpy.save"
    ),
    rb"DCIMG\0": f"a Hamamatsu DCIMG file; {_FIJI}",
    rb"IM.{10}[\0-\x03]\0": f"a Hamamatsu HIS or IMG file; {_FIJI}",
    rb"\xda\xce\xbe\x0a": f"a Nikon ND2 file; {_FIJI}",
    rb"ZISRAWFILE": f"a Zeiss CZI file; {_FIJI}",
    rb"\x70\0\0\0.{4}\x2a": f"a Leica LIF file; {_FIJI}",
    rb".{128}DICM\x02\0": f"a DICOM file; {_FIJI}",
    rb"\xed\xfe\0\0": "a Norpix sequence (SEQ); export it as TIFF",
    rb"\{\s+HEADER_BYTES": f"an ADSC or d*TREK image (SMV); {_FABIO}",
    rb"FORMAT : *(?:86|100) ": f"a Bruker frame (SFRM); {_FABIO}",
    rb"\xd2\x04\0\0|\0\0\x04\xd2": f"a mar345 image; {_FABIO}",
    rb"R-AXIS.{0,14}\0|ESPERANTO FORMAT|OD SAPPHIRE": f"a Rigaku or Oxford Diffraction image; {_FABIO}",
    rb"TPX3[\0-\x0f]": "a Timepix3 list of events; sum them into frames, and save those with numpy.save",
    rb"TDSm.\0\0\0": "a LabVIEW TDMS file; read it with npTDMS and save the array with numpy.save",
    rb"CDF[\x01\x02\x05]": "a classic netCDF file; convert it with nccopy -k nc4",
    rb"SR\0[\x04\x06]": "an IDL save file; read it with scipy.io.readsav and save the array with numpy.save",
    rb"PAR1\x15|ARROW1\0": "a Parquet or Feather table; save it as CSV",
}


def refuse_if_foreign(head: bytes) -> None:
    for signature, what in _FORMATS.items():
        if re.match(signature, head, re.DOTALL):
            raise Refusal(f"it is {what}")
