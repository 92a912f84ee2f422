project(
  'robust-single-index',
  'c', 'cython',
  version: '0.1.0',
  license: 'BSD-3-Clause',
  meson_version: '>=1.4.0',
  default_options: ['c_std=c11', 'buildtype=release'],
)

subdir('src_c')

py = import('python').find_installation(pure: false)

py.extension_module(
  '_core',
  'rsim/_native/_core.pyx',
  dependencies: core,
  limited_api: '3.11',
  subdir: 'rsim/_native',
  install: true,
)

install_subdir(
  'rsim',
  install_dir: py.get_install_dir(),
  install_tag: 'python-runtime',
  exclude_files: ['_native/_core.pyx', '_native/_core.pxd'],
)
