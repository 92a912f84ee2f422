project(
  'robust-single-index',
  'c',
  version: '0.1.0',
  license: 'BSD-3-Clause',
  meson_version: '>=1.5.0',
  default_options: ['c_std=c11', 'buildtype=release'],
)

subdir('src_c')

if not get_option('extension')
  subdir_done()
endif

add_languages('cython', native: false)
py = import('python').find_installation(pure: false)

py.extension_module(
  '_core',
  'rsim/_native/_core.pyx',
  dependencies: [core, cc.find_library('m', required: false)],
  limited_api: '3.11',
  subdir: 'rsim/_native',
  install: true,
)

# A checkout that has been imported from holds caches, and exclusions cannot be patterns.
caches = run_command(
  py, '-c',
  'import glob, sys; print(*glob.glob("**/__pycache__", root_dir=sys.argv[1], recursive=True))',
  meson.project_source_root() / 'rsim',
  check: true,
).stdout().split()

install_subdir(
  'rsim',
  install_dir: py.get_install_dir(),
  install_tag: 'python-runtime',
  exclude_directories: caches,
  # The last two are there only if someone has built the extension in place.
  exclude_files: [
    '_native/_core.pyx', '_native/_core.pxd', '_native/_blocks.pxi', '_native/_sums.pxi',
    '_native/_core.abi3.so', '_native/_core.pyd',
  ],
)
