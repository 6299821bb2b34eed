from .errors import ImageFileError as ImageFileError
from .errors import MetadataWarning as MetadataWarning
from .files import list_images as list_images
from .files import read_image as read_image
from .files import write_image as write_image
from .picture import Picture as Picture
