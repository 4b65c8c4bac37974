<?php
// Loads Debian's WordPress with the must-use plugins of a folder, and calls the vendor as its plugin would.
[, $plugins, $path] = $argv;
define('ABSPATH', '/usr/share/wordpress/');
define('WP_CONTENT_DIR', __DIR__ . '/wp-content');
define('WPMU_PLUGIN_DIR', $plugins);
define('WP_INSTALLING', true); // so that it runs on an empty database
define('WP_HTTP_BLOCK_EXTERNAL', true); // so that nothing leaves this machine if the plugin lets a call by
define('WP_SITEURL', 'http://localhost');
define('KEYRELAY_PROXY_URL', getenv('PROXY_URL'));
$table_prefix = 'wp_';
require ABSPATH . 'wp-settings.php';

// Some hosts cap every time-out like this.
add_filter('http_request_args', fn ($args) => ['timeout' => 1] + $args);

function show($reply)
{
    echo is_wp_error($reply) ? $reply->get_error_code() : wp_remote_retrieve_response_code($reply), "\n";
}

$headers = ['X-Shop-API-Key' => 'a-key-that-died-long-ago', 'Origin' => 'https://www.shop.example'];
show(wp_remote_post("https://api.neuroon.ai$path", ['headers' => $headers, 'body' => 'wp_remote_post', 'timeout' => 1]));
show(wp_safe_remote_post("https://api.neuroon.ai$path", ['headers' => "x-shop-api-key: old\r\nAccept: */*", 'body' => 'wp_safe_remote_post']));
show(wp_remote_get('https://api.neuroon.ai/api/widget/search'));
show(wp_remote_get("https://api.neuroon.ai.example$path"));
