"""HEIC and AVIF, made and read back by libheif and libavif."""

import struct
from dataclasses import replace

import imagecodecs
import numpy as np
import pillow_heif
import pytest
from PIL import Image, ImageCms, ImageOps

from tests.support.files import flipped, photo, random_pixels, rewrite, rms
from torchpatch.io import ImageFileError, read_image
from torchpatch.io.boxes import Box
from torchpatch.io.heif.container import Property, Reference, parse, serialise

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
XMP = b'<x:xmpmeta xmlns:x="adobe:ns:meta/"><d rating="5"/></x:xmpmeta>'
SCENE = photo(67, 81, 3, sigma=0)


def save(path, pixels=SCENE, orientation=1, **options):
    exif = Image.Exif()
    exif.update({274: orientation, 271: "Pinhole"})
    options |= {"exif": exif.tobytes(), "icc_profile": PROFILE, "xmp": XMP, "quality": 90}
    image = Image.fromarray(pixels)
    (image if path.suffix == ".avif" else pillow_heif.from_pillow(image)).save(path, **options)
    return path


def shown(path):
    return (
        pillow_heif.open_heif(path).to_pillow() if path.suffix == ".heic" else ImageOps.exif_transpose(Image.open(path))
    )


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", [".heic", ".avif"])
def test_orientation_is_applied_once_and_metadata_is_carried(tmp_path, suffix, orientation):
    path = save(tmp_path / f"a{suffix}", orientation=orientation)
    assert rms(read_image(path), shown(path)) < 2  # libheif has more than one way to enlarge the chroma
    other = ".avif" if suffix == ".heic" else ".heic"
    for name in (f"copy{suffix}", "copy.png", *[f"copy{other}"] * (orientation == 6)):
        copy, notes = rewrite(path, flipped, name)
        image = shown(copy)
        assert rms(image, np.asarray(shown(path))[::-1]) < 4
        assert (image.info["icc_profile"], image.info["xmp"], image.getexif()[271], notes) == (
            PROFILE,
            XMP,
            "Pinhole",
            "",
        )


@pytest.mark.parametrize("bits", [10, 12])
def test_deep_files_keep_their_depth_and_their_colour_space(tmp_path, bits):
    values = random_pixels((16, 24, 3), "u2") >> 16 - bits
    (path := tmp_path / "a.avif").write_bytes(
        imagecodecs.avif_encode(values, bitspersample=bits, primaries=9, transfer=16)
    )
    np.testing.assert_array_equal(read_image(path), np.rint(values / (2**bits - 1) * 65535))
    copy, _ = rewrite(rewrite(path, name="b.heic")[0], flipped)
    image = pillow_heif.open_heif(copy, convert_hdr_to_8bit=False, hdr_to_16bit=False)
    np.testing.assert_array_equal(image, values[::-1])
    assert (image.info["bit_depth"], image.info["nclx_profile"]["transfer_characteristics"]) == (bits, 16)
    np.testing.assert_array_equal(imagecodecs.avif_decode(rewrite(copy, name="c.avif")[0].read_bytes()), values[::-1])
    assert "HDR" in rewrite(path, name="copy.png")[1]


@pytest.mark.parametrize("suffix", [".heic", ".avif"])
def test_alpha_passes_through_a_lossy_file(tmp_path, suffix):
    path = save(tmp_path / f"a{suffix}", np.dstack([SCENE, random_pixels(SCENE.shape[:2])]), orientation=6)
    np.testing.assert_array_equal(shown(rewrite(path, flipped)[0]).getchannel("A"), shown(path).getchannel("A"))


def test_a_phones_depth_map_gain_map_thumbnail_and_video_are_kept(tmp_path):
    main = parse(save(path := tmp_path / "a.heic", np.tile(SCENE, (1, 7, 1)), thumbnails=[32]).read_bytes())
    grey = parse(save(tmp_path / "grey.heic", photo(64, 64)).read_bytes())
    for role in (b"urn:mpeg:hevc:2015:auxid:2", b"urn:com:apple:photo:2020:aux:hdrgainmap"):
        item, number = grey.items[grey.primary], max(main.items) + 1
        main.items[number] = replace(
            item, properties=(*item.properties, Property(Box(b"auxC", bytes(4) + role + b"\0")))
        )
        main.references.append(Reference(b"auxl", number, (main.primary,)))
    data, video = serialise(main), b"\0\0\0\x18ftypmp42 video"
    trailer = Box(b"sefd", b"mpv2" + struct.pack(">II", len(data) + 8, len(video)))
    path.write_bytes(data + bytes(Box(b"mpvd", video)) + bytes(trailer))

    def extras(image):
        ((gain_map,),) = image.info["aux"].values()
        maps = [image.info["depth_images"][0], image.get_aux_image(gain_map)]
        return image.info["thumbnails"], [np.array(each).tolist() for each in maps]

    copy, notes = rewrite(rewrite(path, flipped, "tiled.heic")[0])
    assert (extras(pillow_heif.open_heif(copy)), notes) == (extras(pillow_heif.open_heif(path)), "")
    assert rms(shown(copy), np.asarray(shown(path))[::-1]) < 4
    data = copy.read_bytes()
    assert data.startswith(video, int.from_bytes(data[-8:-4]))
    assert len(parse(data).items) == len(parse((tmp_path / "tiled.heic").read_bytes()).items)
    names = "the thumbnail, the depth map, the HDR gain map, the motion photo's video, Samsung's trailer"
    assert rewrite(copy, name="copy.jpg")[1] == f"JPEG cannot hold {names}"


def test_every_image_of_a_burst_is_a_page(tmp_path):
    burst = pillow_heif.from_pillow(Image.fromarray(SCENE))
    burst.add_from_pillow(Image.fromarray(SCENE[:40]))
    burst.save(path := tmp_path / "a.heic", quality=90)
    for old, new in zip(pillow_heif.open_heif(path), pillow_heif.open_heif(rewrite(path, flipped)[0]), strict=True):
        assert rms(new, np.asarray(old)[::-1]) < 4


def test_16_bits_from_another_format_are_refused(tmp_path):
    Image.fromarray(random_pixels((8, 9), "u2")).save(path := tmp_path / "a.png")
    with pytest.raises(ImageFileError, match="HEIC would lose the depth"):
        rewrite(path, name="copy.heic")


def test_a_damaged_list_of_groups_is_refused_before_any_work(tmp_path):
    container = parse(save(path := tmp_path / "a.heic").read_bytes())
    path.write_bytes(serialise(replace(container, headers=[*container.headers, Box(b"grpl", b"\0\0\0\x20altr")])))
    with pytest.raises(ImageFileError, match="damaged"):
        read_image(path)
