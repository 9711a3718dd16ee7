import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { aptCommand } from './install.mjs'
import { accepts, scratchFolder, startServer } from './server.mjs'

/** The command for one nginx process. `http` is that block's text, in which `$FOLDER` is where `files` are put. */
export async function nginxCommand(http, files = {}) {
  const folder = scratchFolder('nginx')
  const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((kind) => `${kind}_temp_path ${folder};`)
  const config = `
    daemon off; master_process off; pid ${folder}/pid; events {}
    http { access_log off; ${temporary.join(' ')} ${http.replaceAll('$FOLDER', folder)} }`
  for (const [name, text] of Object.entries({ ...files, 'nginx.conf': config })) writeFileSync(join(folder, name), text)
  return [await aptCommand('nginx', 'nginx-light'), '-e', join(folder, 'error.log'), '-c', join(folder, 'nginx.conf')]
}

export async function startNginx(port, http, files = {}) {
  const [command, ...args] = await nginxCommand(http, files)
  return startServer({ command, args, ready: accepts(port) })
}
